"""What the job runner does. Start at `job_registry`, which lists every kind of job.

Running and retrying a job is in `app.services.jobs`, and cancelling one in `cancelling`.
"""
