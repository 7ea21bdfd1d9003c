"""The media that targets may lie in. Each is one module that satisfies ``protocol.Background``."""
