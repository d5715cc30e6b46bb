"""In the front process: what the outside world sees. Sockets, keys, publishing, control, HTTP and metrics."""
