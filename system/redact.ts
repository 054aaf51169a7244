/** Hides the password of each URL in a text. */
export function redactUrls(text: string): string {
  return text.replaceAll(/(:\/\/[^\s/:@"]*:)(?:(?!:\/\/)[^\s"])*@/g, "$1***@");
}
