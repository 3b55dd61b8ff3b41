"""What is a policy's rate, and what is the best policy's?"""
