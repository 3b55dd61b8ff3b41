"""Which numbers make a simple rule best?"""
