"""Gives unforeseen values their columns and tables while the job runs, and counts the others."""
