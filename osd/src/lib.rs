//! The OSD daemon: transport, worker threads, heartbeats and timers.
