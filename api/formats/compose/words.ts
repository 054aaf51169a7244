/**
 * Splits a command into words as a shell does, but expands nothing: Compose runs no shell.
 * Undefined if a quote is left open.
 */
export function splitWords(command: string): string[] | undefined {
  const words: string[] = [];
  let word: string | undefined;
  let quote: string | undefined;
  for (let at = 0; at < command.length; at++) {
    const char = command.charAt(at);
    const next = command.charAt(at + 1);
    if (char === quote) quote = undefined;
    else if (char === "\\" && quote !== "'" && (quote === undefined || /["\\$`\n]/.test(next))) {
      at++;
      if (next !== "\n") word = (word ?? "") + next;
    } else if (quote === undefined && (char === '"' || char === "'")) {
      quote = char;
      word ??= "";
    } else if (quote === undefined && /[ \t\n]/.test(char)) {
      if (word !== undefined) words.push(word);
      word = undefined;
    } else word = (word ?? "") + char;
  }
  return quote === undefined ? words.concat(word ?? []) : undefined;
}
