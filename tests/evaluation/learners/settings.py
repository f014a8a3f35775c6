IS_BOLD = False
