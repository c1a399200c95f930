"""The campaign directory and its HDF5 format. The only importer of h5py."""
