"""The explorer: a page on which to look at a survey and adjust its hyper-parameters."""
