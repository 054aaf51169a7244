export interface Finding {
  check: string;
  verdict: "ok" | "warn" | "fail";
  text: string;
}

export function finding(check: string, verdict: Finding["verdict"], text: string): Finding {
  return { check, verdict, text };
}
