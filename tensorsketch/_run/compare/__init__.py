"""`compare`: a store or a model beside its source, by a road that shares nothing with joining."""
