"""The grammar of the .sfl language."""
