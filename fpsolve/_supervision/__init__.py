"""What holds for all work on a question: it reports, it ends on time, and it shows no raw warning.

These belong to the calling context and are never passed as arguments, so a nested solve cannot lose them.
"""
