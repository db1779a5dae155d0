from django.db import models


class Note(models.Model):
    title = models.CharField(max_length=100)
    slug = models.SlugField()
    day = models.DateField(null=True, blank=True)
    picture = models.FileField(blank=True)

    def __str__(self):
        return self.title
