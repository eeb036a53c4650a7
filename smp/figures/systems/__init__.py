"""Fault trees and reliability block diagrams."""
