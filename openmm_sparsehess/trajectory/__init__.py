"""Reading structures and frames, and Hessians of many frames."""
