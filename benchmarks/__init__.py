"""Measurements that are too slow for the tests. Each module rewrites its tables in the docs."""
