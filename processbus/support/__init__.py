"""What both programs need besides the formats: kernels, TOML documents, the console and the web server."""
