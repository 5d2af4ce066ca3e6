//! Where a client sends each request, and when it sends it again.
