"""Problems, models and their addressable inputs."""
