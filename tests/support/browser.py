import os

from selenium import webdriver
from selenium.common import NoSuchElementException, StaleElementReferenceException
from selenium.webdriver.support.wait import WebDriverWait

from tests.support.waiting import need_program


class Browser:
    def __init__(self, folder):
        options = webdriver.ChromeOptions()
        options.binary_location = need_program("chromium", "chromium")
        flags = [
            "headless",
            "disable-gpu",
            "disable-quic",
            "no-first-run",
            "disable-background-networking",
        ]
        flags += [
            "disable-component-update",
            "disable-sync",
            f"user-data-dir={folder}/profile",
            "window-size=1280,900",
        ]
        for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(f"--{flag}")
        options.add_experimental_option("prefs", {"download.default_directory": str(folder)})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        service = webdriver.ChromeService(need_program("chromedriver", "chromium-driver"))
        self.driver = webdriver.Chrome(options, service)

    def close(self):
        self.driver.quit()

    def _until(self, condition):
        passing = (NoSuchElementException, StaleElementReferenceException)
        return WebDriverWait(self.driver, 30, 0.05, passing).until(condition)

    @property
    def text(self):
        return self.driver.find_element("tag name", "body").text

    def shows(self, *texts):
        self._until(lambda _: all(text in self.text for text in texts))

    def click(self, label, within=""):
        path = f"{within}//*[self::button or self::a][normalize-space(text()) = '{label}']"
        self._until(lambda driver: driver.find_element("xpath", path).click() or True)

    def field(self, name):
        return self._until(lambda driver: driver.find_element("id", name).get_property("value"))

    def fill(self, name, text):
        self.driver.execute_script(
            "document.getElementById(arguments[0]).value = arguments[1]", name, text
        )

    def edit(self, selector, old, new):
        field = self._until(lambda driver: driver.find_element("css selector", selector))
        self.driver.execute_script(
            """const [field, old, fresh] = arguments;
               field.value = field.value.replace(old, fresh);
               field.dispatchEvent(new Event("input"));""",
            *(field, old, new),
        )
