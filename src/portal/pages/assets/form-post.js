// Sends an app its answer. Without JavaScript, the user presses the button.

document.querySelector("form")?.submit();
