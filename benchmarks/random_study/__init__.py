"""Random problems whose answers are known without fpsolve. docs/accuracy.md describes the study."""
