"""Engines place the hosts and keep trials going: in one process, as Ray tasks, or on actors."""
