"""The job queue's tables: jobs, subtasks, uploads, recurrences and notifications."""
