"""What the families share: checks, the lifecycle of sketches and results, small algebra."""
