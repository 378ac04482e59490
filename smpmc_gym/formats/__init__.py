"""Read and write the files of Storm and PAYNT."""
