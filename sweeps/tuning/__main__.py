"""The process of Ray's driver."""

from timbreworks.processes import speed_up_start

if __name__ == "__main__":
    speed_up_start()
    from cluster.ray.driver import drive
    from sweeps.tuning.driver import main

    drive(main, worker_modules=["sweeps.tuning.worker", "sweeps.tasks.transfer"])
