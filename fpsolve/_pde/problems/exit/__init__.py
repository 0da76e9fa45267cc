"""The exit problem: by Dynkin's equations, or from the law in time where the model depends on t."""
