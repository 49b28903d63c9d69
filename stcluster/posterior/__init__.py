"""Summaries and checks of any fit. They ask what it holds, never which model made it."""
