"""`pack`: an executor feeds each variable's layers to the codec, and their shards make a store."""
