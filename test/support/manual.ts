/** The fenced blocks of a page. */
export function blocksIn(page: string) {
  return Array.from(
    page.matchAll(/^```(\w*)\n(.*?)^```$/gms),
    ({ 1: language, 2: text, index }) => ({
      language,
      text,
      line: page.slice(0, index).split("\n").length,
    }),
  );
}
