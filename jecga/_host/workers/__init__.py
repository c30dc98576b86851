"""Worker processes that are sent a function as it stands, and can be killed one by one."""
