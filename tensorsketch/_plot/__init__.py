"""Pictures of models and stores."""
