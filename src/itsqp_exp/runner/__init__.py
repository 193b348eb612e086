"""From a typed config to jobs, and from jobs to result files."""
