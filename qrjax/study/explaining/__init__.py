"""What does a policy do?"""
