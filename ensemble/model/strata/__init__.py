"""A model repeated over groups that mix."""
