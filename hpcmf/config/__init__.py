"""What users ask for, validated once: settings, the campaign file, and files of statistics."""
