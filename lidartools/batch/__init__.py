"""Running the stages over flights: in blocks, on threads or on a cluster."""
