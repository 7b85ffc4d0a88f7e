"""Partitions: finding, splitting, merging and scoring them, and deriving sparse shares from one."""
