"""Plans with jobs: which crew goes where, and the switching around each job."""
