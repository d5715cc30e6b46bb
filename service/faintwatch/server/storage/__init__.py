"""In the front process: the state folder, the journal, the clips, and how long each is kept."""
