"""Driving chains: how long they run, and when they may stop."""
