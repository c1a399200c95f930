"""What the FEniCSx problems share. Only `assembly` needs FEniCSx to be imported."""
