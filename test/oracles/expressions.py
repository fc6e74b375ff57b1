"""What Python makes of the expressions that a recipe's eval() may hold."""

from fixture import write

EXPRESSIONS = """
1 + 2 * 3 - 4 / 8; (1 + 2) * 3; -2 ** 2; 2 ** -1; 2 ** 3 ** 2; --3; +4 - -1; 7 // 2; -7 // 2; 7.5 // -2; 1 // 0.1;
7 % 3; -7 % 3; 7 % -3; 5.5 % 2; round(0.5); round(1.5); round(-2.5); round(2.675, 2); round(0.125, 2);
round(1250, -2); int(-2.7); float(3); abs(-a); min(a, b, 2); max(a, b) * 1e-2; 1_000 * .5; a * (b - 1) % 4; True + 1
"""

write("expressions", {text.strip(): eval(text.strip(), {"a": 3, "b": 7.5}) for text in EXPRESSIONS.split(";")})
