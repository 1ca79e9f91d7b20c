"""The version of this source. The metadata of an editable install can lag behind it."""

VERSION = "0.2.0"
