import { render } from "preact";
import { App } from "./app.tsx";
import { redeemToken } from "./server.ts";

await redeemToken();
addEventListener("hashchange", () => {
  if (location.hash.startsWith("#token=")) location.reload();
});
render(<App />, document.body);
