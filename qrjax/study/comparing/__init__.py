"""How do policies compare with the best simple rules?"""
