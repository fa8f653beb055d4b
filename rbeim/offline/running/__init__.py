"""Where full solves run and where they are kept: workers and the cache."""
