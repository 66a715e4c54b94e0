"""What methods share and users never see: restoration, escape from saddles, and stalling."""
