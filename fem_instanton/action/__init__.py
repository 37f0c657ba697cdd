"""What is the cheapest noise on one grid?"""
