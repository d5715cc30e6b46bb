"""What `demo` runs: a throwaway server, and a simulated array whose alarms are scored."""
