"""Answers as users see them: the verdict, tables, files, figures and the report."""
