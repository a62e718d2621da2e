"""The ways to run a program for many draws."""
