"""The expression language: its parser, its trees and its formulas."""
