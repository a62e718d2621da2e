"""One module for each file in conf/task/. Its `run(job)` fills in `job.result`."""
