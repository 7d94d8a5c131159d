"""Many points at once: blocks, cores, devices and executors."""
