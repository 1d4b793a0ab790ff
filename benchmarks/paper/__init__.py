"""The paper's studies. docs/paper.md sets their results beside its claims."""
