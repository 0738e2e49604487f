"""The loss, and the steps that lower it."""
